"""`python -m hydro_opt` is the `hydro-opt` command."""

from hydro_opt.cli.main import main

if __name__ == "__main__":
    main()
