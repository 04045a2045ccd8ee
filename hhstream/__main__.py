"""`python -m hhstream`."""

from hhstream.cli import main

if __name__ == "__main__":
    main()
