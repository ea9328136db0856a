"""What an analysis needs to know of any model, be it equations or a population."""

from fde.equations.base import parameters_in
from fde.equations.renewal import Renewal
from fde.equations.system import System
from fde.errors import ModelError
from fde.populations.models.base import Model

AnyModel = System | Renewal | Model


def parameter_names(model: AnyModel) -> set[str]:
    """The names that take a number, whether or not they have one."""
    if isinstance(model, Model):
        return {*model.structure.unknowns(), *model.params}
    if isinstance(model, System | Renewal):
        return {*parameters_in(model.equations), *model.params}
    raise ModelError(f"model must be a System, a Renewal or a population, not {type(model).__name__}")
