from tests.cases import case

__all__ = ["case"]
