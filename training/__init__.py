"""Train a torch model on a blind cluster. Only this folder imports torch."""

try:
    from .team import Team
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "qconsensus.training needs torch. Run `pip install 'qconsensus[torch]'`.", name="torch"
    ) from None

__all__ = ["Team"]
