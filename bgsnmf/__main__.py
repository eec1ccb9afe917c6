"""`python -m bgsnmf` is the command `bgsnmf`."""

from bgsnmf.cli.main import main

if __name__ == "__main__":
    main()
