"""What the models raise."""


class ModelError(ValueError):
    """A model was defined or used wrongly. The message is written for the user.

    >>> from semastream_models import Learner
    >>> Learner("sema", "y ~ (1 | id)").learn({"y": [1.0]})
    Traceback (most recent call last):
    semastream_models.errors.ModelError: the data have no column 'id'
    """


class MissingValueError(ModelError):
    """A row lacks a value that the model needs, and could not be skipped."""


class FormulaError(ModelError):
    """A formula cannot be read. The message points at the place.

    Args:
        problem: What is wrong.
        formula: The text.
        position: The index of the place in it. It is kept as an attribute.

    >>> print(FormulaError("expected a field name", "y ~ x + * z", 8))
    expected a field name
      y ~ x + * z
              ^
    """

    def __init__(self, problem: str, formula: str, position: int) -> None:
        shown = "".join(character if character.isprintable() else " " for character in formula)
        super().__init__(f"{problem}\n  {shown}\n  {' ' * position}^")
        self.position = position
