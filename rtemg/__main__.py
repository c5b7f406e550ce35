"""`python -m rtemg` is the same as `rtemg`."""

from rtemg.cli import main

if __name__ == "__main__":
    main()
