from pyomo_stress.cli import main

if __name__ == "__main__":  # a study's worker processes import this module too
    main()
