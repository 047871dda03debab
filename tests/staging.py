"""The first stages, built by hand from a frame and a dense matrix."""

import numpy as np

from netformula.compiler.data_columns import Table
from netformula.compiler.scope import Scope
from netformula.estimands.levels import contrast_levels
from netformula.experiment.treatment import bind_design, under_design
from netformula.experiment.variables import compile_variables
from netformula.language.parser import parse
from netformula.network.align import align
from netformula.network.units import Units


def design_stage(text, data, a, planned=False):
    """Return the program, a scope that knows the treatment, and the design."""
    program, graphs = parse(text), {"": align(a, Units(data, None))}
    scope = Scope(Table(data), graphs, program.definitions, {}, np.arange(len(data)))
    design = bind_design(program, None, scope, planned=planned)
    return program, under_design(scope, design), design


def levels_stage(text, data, a):
    program, scope, design = design_stage(text, data, a)
    variables = compile_variables(program, scope)
    given = design, variables.exposure, variables.eligible, variables.contrast
    return variables, contrast_levels(*given, variables.refuse_undefined)
