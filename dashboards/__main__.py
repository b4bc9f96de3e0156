"""``python -m bandwatch.dashboards`` is the ``bandwatch`` command."""

from ._cli import main

if __name__ == "__main__":
    main(prog_name="bandwatch")
