# The checks of `make lint`, from the project's own environment, so that their versions are the pinned ones.
repos:
  - repo: local
    hooks:
      - { id: ruff, name: ruff, entry: .venv/bin/ruff check --fix, language: system, types: [python] }
      - { id: format, name: format, entry: .venv/bin/ruff format, language: system, types: [python] }
      - id: imports
        name: import directions
        entry: .venv/bin/lint-imports --no-logo --no-cache
        language: system
        types: [python]
        pass_filenames: false
      - { id: mypy, name: mypy, entry: .venv/bin/mypy, language: system, types: [python], pass_filenames: false }
