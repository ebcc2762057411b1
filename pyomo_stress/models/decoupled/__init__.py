"""The paper's models, on the decoupled reactive flow and its linearisation."""
