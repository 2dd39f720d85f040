"""`python -m hpscnn` is the `hpscnn` command."""

from hpscnn.runtime.launcher import main

main()
