"""`python -m jaxtdoa` is the command."""

from jaxtdoa._cli import main

if __name__ == "__main__":
    main()
