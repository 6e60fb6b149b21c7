"""A base for abstract classes that are often tested with `isinstance`."""

from abc import ABCMeta


class _Plain(ABCMeta):
    __instancecheck__ = type.__instancecheck__  # ABCMeta's own looks for virtual subclasses, in Python


class Abstract(metaclass=_Plain):
    """As `abc.ABC`."""
