import sys

from torchsal_recipes.cli import main

if __name__ == "__main__":
    sys.exit(main())
