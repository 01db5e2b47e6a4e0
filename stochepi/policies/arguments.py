"""Checks on the policies' arguments."""

from stochepi.errors import StochepiError, shorten
from stochepi.model import Model, fields


def whole_up_to(value: object, what: str, most: int) -> int:
    number = fields.number(value, what)
    if not number.is_integer() or not 1 <= number <= most:
        raise StochepiError(f"{what} must be a whole number from 1 to {most:,}, not {number:g}.")
    return int(number)


def share(value: object, what: str) -> float:
    number = fields.number(value, what)
    if not 0 <= number <= 1:
        raise StochepiError(f"{what} is a share of the usual contact, from 0 to 1, not {number:g}.")
    return number


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise StochepiError(f"A policy changes a Model, not {shorten(model)}. Pass it through load() first.")
    return model
