"""`python -m slopeline` is the `pipeline` command."""

from slopeline.cli import main

main()
