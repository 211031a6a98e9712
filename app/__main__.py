"""`python -m blochscope.app`."""

from blochscope.app import main

main()
