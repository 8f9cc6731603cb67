"""The faults. Each class has a `menu` of them by name. A fault returns when it has been lifted.

The workers must then resume by themselves.
"""
