"""``python -m fde`` is the ``fde`` command."""

from fde.cli import main

if __name__ == "__main__":
    main()
