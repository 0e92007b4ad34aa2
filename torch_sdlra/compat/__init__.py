"""All that exists only for programs and files of earlier releases. Nothing else in the library refers to it."""

from . import classes, modules, states


def install() -> None:
    modules.install()
    classes.install()
    states.install()
