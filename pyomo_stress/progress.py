"""Progress of long work, as INFO records of the logger ``pyomo_stress.progress``. The command line shows them."""

import logging

logger = logging.getLogger("pyomo_stress.progress")


def report(message: str) -> None:
    logger.info(message)
