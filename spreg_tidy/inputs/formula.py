"""Formulas: the one module that calls patsy."""

import importlib
import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from keyword import iskeyword
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import patsy.parse_formula
import patsy.splines
from numpy.typing import ArrayLike
from patsy.infix_parser import ParseNode

from .._typing import Array, Evaluated, Scope
from ..errors import InputError, NeedsTrustError, count, examples
from ..memory import require_memory
from . import frames, integers, r_syntax
from .design_size import Width, check_design, width_of
from .expressions import PROVIDED, Resolver, summarises_a_column, written_name
from .guards import GUARDS, guarded
from .untrusted import Untrusted, over_limit

TRANSFORMS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_DATES_BEYOND_NUMPY = (pd.PeriodDtype, pd.DatetimeTZDtype)
HIGHEST_DEGREE = 19
_KEEP_ROWS = patsy.NAAction(on_NA="raise", NA_types=[])


class _BoundedSpline(patsy.splines.BS):
    """patsy's `bs`, less the degrees at which scipy's evaluation overruns its buffer and ends the process."""

    def memorize_chunk(
        self,
        x: Array,
        df: int | None = None,
        knots: ArrayLike | None = None,
        degree: int = 3,
        *more: object,
        **named: object,
    ) -> None:
        if degree > HIGHEST_DEGREE:
            raise ValueError(f"a spline's degree can be at most {HIGHEST_DEGREE}, and 3 is usual")
        if df:
            require_memory(4.0 * len(x) * df, f"A spline with df={df} for {len(x):,} rows", "Pass a smaller df.")
        super().memorize_chunk(x, df, knots, degree, *more, **named)


_SAFE_TRANSFORMS = {"bs": patsy.stateful_transform(_BoundedSpline)}


class _Factor(patsy.EvalFactor):
    """Evaluates rewritten code under the name that the user wrote, with some variables converted to `types`."""

    def __init__(self, code: str, label: str, types: Mapping[str, type] | None = None) -> None:
        super().__init__(code)
        self.label = label
        self._types = types or {}

    def memorize_chunk(self, state: dict[str, object], which_pass: int, data: pd.DataFrame) -> None:
        super().memorize_chunk(state, which_pass, integers.widened(data, self._types))

    def eval(self, memorize_state: dict[str, object], data: pd.DataFrame) -> Evaluated:
        value = super().eval(memorize_state, integers.widened(data, self._types))
        if hasattr(value, "contrast") and isinstance(getattr(value.data, "dtype", None), _DATES_BEYOND_NUMPY):
            value.data = value.data.astype(np.dtype(object))  # patsy takes only numpy's types for C(...)
        return integers.narrowed(value) if object in self._types.values() else value

    def value(self, variables: pd.DataFrame, environment: patsy.EvalEnvironment) -> object:
        """What the code gives, once any transform in it has learned from these variables."""
        if self.code in variables.columns:
            return variables[self.code]
        state: dict[str, object] = {}
        for which_pass in range(self.memorize_passes_needed(state, environment)):
            self.memorize_chunk(state, which_pass, variables)
            self.memorize_finish(state, which_pass)
        return self.eval(state, variables)

    def name(self) -> str:
        return self.label

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Factor) and (self.code, self.label) == (other.code, other.label)

    def __hash__(self) -> int:
        return hash((self.code, self.label))


def _raise_refusal(error: Exception) -> None:
    """Raise a guard's refusal or a lack of memory as it is. patsy wraps them, but they are no fault of the term's."""
    for cause in (error, error.__cause__):
        if isinstance(cause, NeedsTrustError | MemoryError):
            raise cause from None


def _rejoin_names(code: str) -> str:
    """Take out the space that patsy puts into a name such as pop.2020."""

    def joined(found: re.Match[str]) -> str:
        return found[0] if found[1] is None or iskeyword(found[1]) else found[1]

    return re.sub(r"""'[^']*'|"[^"]*"|(\w+) (?=\.\d)""", joined, code)


class Terms:
    """One side of a formula: turns any frame into the same numeric columns.

    `learn` fixes factor levels and the state of transforms. patsy's designs cannot be pickled,
    so the rows it learned from are kept and the design is rebuilt from them on demand.
    """

    def __init__(self, terms: Sequence[patsy.Term], data: pd.DataFrame, scope: Scope, format_1: bool) -> None:
        self._format_1 = format_1
        self._most_columns = scope.most_columns if isinstance(scope, Untrusted) else None
        resolver = Resolver(data, scope, TRANSFORMS, format_1)

        def code_and_label(factor: patsy.EvalFactor) -> tuple[str, str]:
            return resolver.rewrite(_rejoin_names(factor.code)), _rejoin_names(factor.name())

        self._terms = [[code_and_label(factor) for factor in term.factors] for term in terms]
        self._uses = resolver.uses
        found = resolver.namespace
        self._modules = {alias: value.__name__ for alias, value in found.items() if isinstance(value, ModuleType)}
        self.namespace = {alias: value for alias, value in found.items() if alias not in self._modules}
        self.vectors = resolver.vectors
        self._renamed = resolver.renamed
        self.columns = list(dict.fromkeys(use.column for use in self._uses))
        self._learned: dict[Hashable, pd.Series] = {}
        self._size = 0

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "_design"}

    def complete(self, frame: pd.DataFrame, where: str) -> Array:
        """Mark the rows that have every column these terms use."""
        blanks = [frames.blank(frames.column(frame, name, where)) for name in self.columns]
        return ~np.any(blanks, axis=0) if blanks else np.ones(len(frame), bool)

    def learn(self, frame: pd.DataFrame, rows: Array) -> None:
        """Fix the factors' levels and the transforms' state from these rows."""
        for name in {use.column for use in self._uses} - {use.column for use in self._uses if use.factor}:
            frames.refuse_numbers_as_text(frame[name].iloc[rows])
        self._learned = {name: frames.plain(frame[name].iloc[rows], self._format_1) for name in self.columns}
        self._size = len(rows)
        self.__dict__.pop("_design", None)
        for use in self._uses:
            values = self._learned[use.column]
            if use.bare and values.dtype.kind not in "bif" and values.dtype != "category":
                raise InputError(
                    f"The column {use.column!r} holds dates or times, which have no single numeric meaning. "
                    f"Convert it to numbers, or write C({use.column}) for a factor."
                )

    def _variables(self, columns: Mapping[Hashable, pd.Series], size: int) -> pd.DataFrame:
        """The columns under the private names that the rewritten code uses."""
        found = {}
        for use, alias in self._uses.items():
            values = columns[use.column]
            if not (use.bare or use.factor) and values.dtype == "category" and not values.cat.ordered:
                values = values.astype(np.dtype(object))  # inside an expression, text acts as text
            found[alias] = values
        return pd.DataFrame(found, index=pd.RangeIndex(size))

    @cached_property
    def _design(self) -> patsy.DesignInfo:
        """patsy's design, built from the rows that `learn` kept."""
        modules = {alias: importlib.import_module(name) for alias, name in self._modules.items()}
        environment = patsy.EvalEnvironment([self.namespace, modules, PROVIDED, GUARDS, _SAFE_TRANSFORMS])
        variables = self._variables(self._learned, self._size)
        factors: dict[tuple[str, str], _Factor] = {}
        widths: dict[tuple[str, str], Width] = {}
        with self._explained():
            for written in dict.fromkeys(written for term in self._terms for written in term):
                factors[written], value = self._typed_factor(*written, variables, environment)
                widths[written] = width_of(value)
            by_term = {":".join(label for _, label in term): [widths[one] for one in term] for term in self._terms}
            check_design(by_term, self._size, self._most_columns)
            terms = [patsy.Term([factors[written] for written in term]) for term in self._terms]
            return patsy.design_matrix_builders([terms], lambda: iter([variables]), environment, _KEEP_ROWS)[0]

    def _typed_factor(
        self, code: str, label: str, variables: pd.DataFrame, environment: patsy.EvalEnvironment
    ) -> tuple[_Factor, object]:
        """The factor, under the best types for its integer columns that give numbers, and its value."""
        runnable = code if self._most_columns is None else guarded(code)
        candidates = [] if self._format_1 else integers.candidate_types(code, variables)
        for types in candidates:
            factor = _Factor(runnable, label, types)
            try:
                value = factor.value(variables, environment)
                if integers.is_numeric(value):
                    return factor, value
            except (patsy.PatsyError, ArithmeticError, ValueError, TypeError) as error:
                _raise_refusal(error)
        factor = _Factor(runnable, label, {alias: float for use, alias in self._uses.items() if use.arithmetic})
        return factor, factor.value(variables, environment)

    @property
    def names(self) -> list[str]:
        return list(self._design.column_names)

    @property
    def slices(self) -> dict[str, slice]:
        """The columns of each term."""
        return dict(self._design.term_name_slices)

    def term_columns(self, term: str) -> set[Hashable]:
        """The data columns that a term uses."""
        named = [candidate for candidate in self._design.terms if candidate.name() == term]
        codes = " ".join(factor.code for candidate in named for factor in candidate.factors)
        return {use.column for use, alias in self._uses.items() if re.search(rf"\b{alias}\b", codes)}

    @property
    def borrowed(self) -> dict[str, Any]:
        """What the terms took from the caller's scope, by name."""
        modules = {alias: importlib.import_module(name) for alias, name in self._modules.items()}
        transforms = {alias: TRANSFORMS[name] for alias, name in self._renamed.items()}
        return {written_name(alias): value for alias, value in (self.namespace | modules | transforms).items()}

    def is_factor(self, column: Hashable) -> bool:
        """Whether a column appears inside C(...)."""
        return any(use.factor for use in self._uses if use.column == column)

    @property
    def categorical(self) -> bool:
        """Whether any factor is categorical."""
        return any(info.type == "categorical" for info in self._design.factor_infos.values())

    def unchecked_matrix(self, frame: pd.DataFrame, rows: Array, where: str) -> Array:
        """The numeric columns for complete rows of `frame`, which may come out infinite or NaN."""
        if not len(rows) or not self._terms:
            return np.zeros((len(rows), len(self.names)))
        columns = {name: self._conform(frame[name].iloc[rows], where) for name in self.columns}
        return self._build(self._variables(columns, len(rows)), where)

    def matrix(self, frame: pd.DataFrame, rows: Array, where: str) -> Array:
        """The same, if they are all finite."""
        x = self.unchecked_matrix(frame, rows, where)
        for term, part in self.slices.items():
            refuse_undefined(term, frame.index[rows], np.any(~np.isfinite(x[:, part]), axis=1), where)
        return x

    def _conform(self, values: pd.Series, where: str) -> pd.Series:
        """Give a column the type that it had in the fit."""
        learned = self._learned[values.name]
        values = frames.plain(values, self._format_1)
        if learned.dtype == "category":
            if set(values.unique()) <= set(learned.cat.categories):
                codes = learned.cat.categories.get_indexer(values.astype(np.dtype(object)))
                return pd.Series(pd.Categorical.from_codes(codes, dtype=learned.dtype))
            return values.astype(np.dtype(object))
        if learned.dtype.kind in "bif" and values.dtype.kind not in "bif":
            values = frames.plain(values.astype(np.dtype(object)))
            if values.dtype.kind not in "bif":
                raise InputError(
                    f"The column {values.name!r} held numbers in the fit, but holds something else in {where} "
                    f"({examples(values.unique(), 3)}). Convert it with pd.to_numeric."
                )
        if learned.dtype.kind == "f" and values.dtype.kind in "bi":
            return values.astype(np.dtype(float))
        return values

    def _build(self, variables: pd.DataFrame, where: str) -> Array:
        design = self._design
        with self._explained():
            try:
                return np.asarray(patsy.build_design_matrices([design], variables, NA_action=_KEEP_ROWS)[0])
            except patsy.PatsyError:
                self._refuse_unseen_levels(variables, where)
                raise

    def _refuse_unseen_levels(self, variables: pd.DataFrame, where: str) -> None:
        """Raise an error that names the levels of a factor for which the fit has no coefficient."""
        for factor, info in self._design.factor_infos.items():
            if info.type == "categorical":
                values = factor.eval(info.state, variables)
                if hasattr(values, "contrast"):  # the result of C(...)
                    values = values.data
                unseen = [v for v in pd.Series(values).dropna().unique() if v not in info.categories]
                if unseen:
                    raise InputError(
                        f"In {where}, {factor.name()} has {count(len(unseen), 'level')} that the fit never "
                        f"saw ({examples(unseen)}), so there is no coefficient to use. Recode or drop those "
                        f"rows. The known levels are {examples(info.categories, 10)}."
                    )

    def refuse_batch_terms(self) -> None:
        """Refuse new data if a term depends on all the rows it is given, and so would mean something else there."""
        if self.batch_terms:
            raise InputError(
                f"The term {self.batch_terms[0]} depends on all the rows it is given, so it would mean something else "
                "in newdata. Use center() or standardize(), write the constant as a number, or compute the column "
                "beforehand."
            )

    @cached_property
    def batch_terms(self) -> list[str]:
        """Terms such as I(x - x.mean()), whose value for a row depends on the other rows."""
        if all(code.isidentifier() for term in self._terms for code, _ in term):
            return []
        summarising = [label for term in self._terms for code, label in term if summarises_a_column(code)]
        if summarising:
            return summarising
        variables = self._variables(self._learned, self._size)
        whole = self._build(variables, "the data")
        same = np.ones(len(self.names), bool)
        # Taken alone, a column's extremes are the rows that such a term is surest to get wrong.
        numeric = [values for values in self._learned.values() if values.dtype.kind in "bif"]
        extremes = [np.argsort(values.to_numpy())[[0, -1]] for values in numeric]
        for row in np.unique(np.concatenate([[0, self._size - 1], *extremes])):
            try:
                alone = self._build(variables.iloc[[row]].reset_index(drop=True), "the data")
            except InputError:
                return [" + ".join(self.slices)]
            same &= np.isclose(alone[0], whole[row], rtol=1e-9, atol=1e-12, equal_nan=True)
        return [term for term, part in self.slices.items() if not same[part].all()]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Reword patsy's errors with the user's names for the columns, and add advice."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except (patsy.PatsyError, ValueError, TypeError, NotImplementedError) as error:
            _raise_refusal(error)
            origin = getattr(error, "origin", None)
            text = f"{getattr(error, 'message', error)}"
            for use, alias in reversed(self._uses.items()):
                text = text.replace(alias, str(use.column))
            advice = "Check the term and the types of its columns."
            if "outermost knots" in text:
                advice = "Give the spline a wider range with bs(..., lower_bound=, upper_bound=), or use cr()."
            term = f" {origin.relevant_code()}" if origin else ""
            raise InputError(f"The formula's term{term} cannot be evaluated: {text}. {advice}") from None


def _most_terms(node: ParseNode, limit: int) -> int:
    """An upper bound on the terms that patsy's parse tree expands to. Counting stops once it is over `limit`."""
    sizes = [_most_terms(child, limit) for child in node.args]
    if not sizes:
        return 1
    if len(sizes) == 1:
        return sizes[0]
    left, right = sizes
    if node.type == "**":
        written = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
        power = min(int(written), left, 30) if written.isdecimal() else 1
        size = sum(math.comb(left, order) for order in range(1, power + 1))
    elif node.type == ":":
        size = left * right
    elif node.type == "*":
        size = left * right + left + right
    else:
        size = left + right
    return min(max(size, left, right), limit + 1)


def parse(formula: str, data: pd.DataFrame, scope: Scope, response: bool, format_1: bool) -> tuple[Terms, Terms]:
    """The two sides of a formula that has no random terms and no offsets."""
    try:
        tree = patsy.parse_formula.parse_formula(formula)
        if isinstance(scope, Untrusted) and _most_terms(tree, scope.most_columns) > scope.most_columns:
            raise over_limit(f"makes over {scope.most_columns:,} terms")
        description = patsy.ModelDesc.from_formula(tree)
    except patsy.PatsyError as error:
        advice = "Write it as in \"y ~ x1 + C(g)\", with Q('a b') for a column whose name has spaces or symbols."
        if "^" in formula:
            advice = "For R's ^, write **."
        raise InputError(f"The formula {formula!r} cannot be read: {error.message}. {advice}") from None
    if response and len(description.lhs_termlist) != 1:
        raise InputError(f'The formula {formula!r} needs one response left of ~, as in "y ~ x1 + x2".')
    if not format_1:
        for code in dict.fromkeys(factor.code for term in description.rhs_termlist for factor in term.factors):
            r_syntax.check_bars(code, data)
    left = Terms(description.lhs_termlist, data, scope, format_1)
    right = Terms(description.rhs_termlist, data, scope, format_1)
    return left, right


def factor_codes(formula: str) -> list[str]:
    """The Python expressions in a formula, none of which is run."""
    nodes = [patsy.parse_formula.parse_formula(formula)]
    for node in nodes:
        nodes.extend(node.args)
    return [node.token.extra for node in nodes if node.type == "PYTHON_EXPR"]


def refuse_undefined(term: str, labels: pd.Index, is_bad: Array, where: str) -> None:
    if is_bad.any():
        raise InputError(
            f"The term {term} is infinite or undefined in {count(is_bad.sum(), 'row')} of {where} "
            f"({examples(labels[is_bad])}), as the logarithm of 0 or less is. Correct or drop those rows, or change "
            "the term."
        )


def expression(code: str, label: str, data: pd.DataFrame, scope: Scope, format_1: bool) -> Terms:
    """One number per row from a Python expression in the data's columns. Messages call it `label`."""
    try:
        factor = _Factor(f"I(1.0 * ({code}))", label)
    except (patsy.PatsyError, SyntaxError):
        raise InputError(f"{label} cannot be read. Check its brackets and its quotation marks.") from None
    return Terms([patsy.Term([factor])], data, scope, format_1)


def constraint(hypothesis: object, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of the hypothesis R θ = q, from text, a matrix or a pair (R, q)."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise InputError(
            f"The hypothesis {hypothesis!r} cannot be read: {getattr(error, 'message', error)}. "
            f'Write it as in "{names[-1]} = 0", with the names {examples(names, 12)}.'
        ) from None
    return parsed.coefs, parsed.constants.ravel()
