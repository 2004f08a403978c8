"""`python -m evoxels_nn` is the `evoxels-nn` command."""

from evoxels_nn.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
