"""Tells a PCFIELDSPLIT which rows each field has, so that its splits get the fields' names.

It would take them from the DM, but a DM lists rows in the order of its points, and PETSc 3.18 wants them ascending.
"""

from collections.abc import Sequence

from chcda.fem.fields import FieldLayout
from chcda.fem.linears import rigid_motions
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.solvers.operators import Operators
from chcda.solvers.pressure_schur import PressureSchur, Resistance
from chcda.support.errors import InputError
from chcda.support.runtime import PETSc


def split_as_the_options_say(pc: PETSc.PC, operators: Operators) -> None:
    """Collective. Defines the splits of a user's own PC. The pressure's stand-in follows the `operators`."""
    physics, stand_in = operators.physics, None
    if isinstance(physics, TwoPhaseFlow):
        schur = PressureSchur(physics.momentum)

        def renew(operators: Operators) -> PETSc.Mat:
            shift = operators.shift if operators.shift > 0 else 1.0  # Before the first P, any will do.
            return schur.single(
                Resistance(physics.momentum, physics.coefficients_at(shift), operators.lagged), stand_in
            )

        stand_in = renew(operators)
        operators.followers.append(renew)
    define_splits(pc, physics.layout, list(physics.layout.fields), stand_in)


def define_splits(pc: PETSc.PC, layout: FieldLayout, fields: Sequence[str], stand_in: PETSc.Mat | None) -> None:
    """Collective. Gives a PC on these `fields` a split for each, or those that -pc_fieldsplit_N_fields list.

    A split of several fields may be split again. The pressure's own block is all but 0, so a split of the pressure
    alone is preconditioned by the `stand_in` for its Schur complement.
    """
    prefix = pc.getOptionsPrefix() or ""
    options = PETSc.Options(f"{prefix}pc_fieldsplit_")
    if any(map(options.hasName, ("block_size", "detect_saddle_point"))):
        return
    splits, is_schur = _listed_splits(prefix, fields), options.getString("type", "") == "schur"
    if is_schur and len(splits) != 2:
        raise InputError(
            f"-{prefix}pc_fieldsplit_type schur needs two splits, and there are {len(splits)}. Divide the fields "
            f"{_numbered(fields)} between -{prefix}pc_fieldsplit_0_fields and -{prefix}pc_fieldsplit_1_fields."
        )
    for name, split in splits.items():
        rows = layout.rows(split, among=fields)
        if name == "velocity":
            rows.setBlockSize(len(layout.fields[name]))
            rows.compose("nearnullspace", rigid_motions(layout.unknowns[0].space))
        if name == "pressure" and not is_schur:
            rows.compose("pmat", stand_in)
        pc.setFieldSplitIS((name, rows))
    if is_schur and list(splits)[1] == "pressure" and not options.hasName("schur_precondition"):
        pc.setFieldSplitSchurPreType(PETSc.PC.SchurPreType.USER, stand_in)

    for number, (name, split) in enumerate(splits.items()):
        if PETSc.Options(f"{prefix}fieldsplit_{name}_").getString("pc_type", "") == "fieldsplit" and len(split) > 1:
            if is_schur and number:
                raise InputError(
                    f"-{prefix}fieldsplit_{name}_pc_type: a Schur complement cannot be split. Leave it out."
                )
            define_splits(_nested(pc, number, is_schur), layout, [one for one in fields if one in split], stand_in)


def _listed_splits(prefix: str, fields: Sequence[str]) -> dict[str, list[str]]:
    """The fields of each split, by the name that PETSc would give it."""
    options, splits = PETSc.Options(f"{prefix}pc_fieldsplit_"), list[list[str]]()
    by_number = {str(number): name for number, name in enumerate(fields)}
    while text := options.getString(f"{len(splits)}_fields", ""):
        splits.append([by_number.get(word, word) for word in text.split(",")])
    splits = splits or [[name] for name in fields]
    if sorted(name for split in splits for name in split) != sorted(fields):
        raise InputError(
            f"-{prefix}pc_fieldsplit_0_fields and those after it must list each of these fields once: "
            f"{_numbered(fields)}."
        )
    return {split[0] if len(split) == 1 else str(number): split for number, split in enumerate(splits)}


def _numbered(fields: Sequence[str]) -> str:
    return ", ".join(f"{number} ({name})" for number, name in enumerate(fields))


def _nested(pc: PETSc.PC, number: int, is_schur: bool) -> PETSc.PC:
    """The PC of a split, as a PCFIELDSPLIT. A Schur split gives its solvers away only once it is set up."""
    if is_schur:
        pc.setFieldSplitType(PETSc.PC.CompositeType.MULTIPLICATIVE)
    inner = pc.getFieldSplitSubKSP()[number].getPC()
    if is_schur:
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
    inner.setFromOptions()
    return inner
