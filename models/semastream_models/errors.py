"""What the models raise."""


class ModelError(ValueError):
    """A model was defined or used wrongly. The message is written for the user."""


class FormulaError(ModelError):
    """A formula cannot be read. The message points at the place."""

    def __init__(self, problem: str, formula: str, position: int) -> None:
        shown = "".join(character if character.isprintable() else " " for character in formula)
        super().__init__(f"{problem}\n  {shown}\n  {' ' * position}^")
        self.position = position
