"""Lightning recipes, studies and the command line of torchsal."""

from . import migrations

migrations.provide_former_modules()
