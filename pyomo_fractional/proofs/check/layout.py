"""A proof's trees as named arrays, and back."""

from collections.abc import Iterator, Mapping
from dataclasses import fields

import numpy as np

from ...core.arrays import Array
from .tree import Branch, Cells, Choice, LowRankProducts, Products, Proof, Scope, Tangent

_EVIDENT, _BOXES, _CELLS = 0, 1, 2  # the kinds of leaf
_WHOLE_NUMBERS = ("edges", "cuts", "columns")
_LARGEST_SPLIT = 2**52  # beyond it the next whole number is no float


def flattened_tree(root: Choice) -> dict[str, Array]:
    """The tree in preorder, with the arrays of all its leaves of one kind end to end."""
    order = []
    stack = [root]
    while stack:
        order.append(stack.pop())
        stack += reversed(order[-1].sides or ())
    proofs = [choice.proof for choice in order]
    kinds = [
        _EVIDENT if proof is None else _CELLS if isinstance(proof, Cells) else _BOXES for proof in proofs
    ]
    rows = [(choice.column, choice.at, choice.scope, kind) for choice, kind in zip(order, kinds, strict=True)]
    return {
        "choices": np.array(rows, dtype=np.int64),
        **_joined("boxes", [_flattened_boxes(proof) for proof in proofs if isinstance(proof, Proof)]),
        **_joined("cells", [vars(proof) for proof in proofs if isinstance(proof, Cells)]),
    }


def assembled_tree(arrays: Mapping[str, Array]) -> Choice:
    leaves: dict[int, Iterator[Proof | Cells]] = {
        _BOXES: map(_boxes, _parted("boxes", arrays)),
        _CELLS: map(_cells, _parted("cells", arrays)),
    }
    expect(arrays["choices"].dtype == np.int64, "choices")
    root = Choice()
    stack = [root]
    for column, at, scope, kind in arrays["choices"].tolist():
        expect(bool(stack) and abs(at) < _LARGEST_SPLIT, "choices")
        choice = stack.pop()
        if column >= 0:
            stack += reversed(choice.split(column, at))
        else:
            choice.scope = Scope(scope)
            choice.proof = None if kind == _EVIDENT else next(leaves[kind], None)
    expect(not stack, "choices: they do not cover every value of the integers")
    return root


def version_1_tree(arrays: Mapping[str, Array]) -> Choice:
    return Choice(Scope.WHOLE, _boxes(arrays))


def _joined(kind: str, leaves: list[dict[str, Array]]) -> dict[str, Array]:
    arrays = {}
    for name in leaves[0] if leaves else ():
        parts = [leaf[name] for leaf in leaves]
        arrays[f"{kind}_{name}"] = np.concatenate([part.ravel() for part in parts])
        arrays[f"shapes_{kind}_{name}"] = np.array([(*part.shape, -1)[:2] for part in parts], dtype=np.int64)
    return arrays


def _parted(kind: str, arrays: Mapping[str, Array]) -> Iterator[dict[str, Array]]:
    parts = {}
    for name in arrays:
        if name.startswith(f"{kind}_"):
            shapes = arrays[f"shapes_{name}"]
            pieces = np.split(arrays[name], np.cumsum(np.abs(shapes).prod(axis=1)))
            parts[name.removeprefix(f"{kind}_")] = [
                piece if shape[1] < 0 else piece.reshape(shape)
                for piece, shape in zip(pieces, shapes, strict=False)
            ]
    return (dict(zip(parts, leaf, strict=True)) for leaf in zip(*parts.values(), strict=True))


def _cells(arrays: Mapping[str, Array]) -> Cells:
    types = {field.name: np.int64 if field.name in _WHOLE_NUMBERS else float for field in fields(Cells)}
    return Cells(**{name: arrays[name].astype(kind) for name, kind in types.items() if name in arrays})


def _flattened_boxes(proof: Proof) -> dict[str, Array]:
    """The tree in preorder. A leaf has direction -1 and the number of its witness, tangents first."""
    order = []
    stack = [proof.root]
    while stack:
        order.append(stack.pop())
        stack += reversed(order[-1].sides or ())
    witnesses = dict.fromkeys(branch.witness for branch in order if branch.sides is None)
    tangents = [witness for witness in witnesses if isinstance(witness, Tangent)]
    products = [witness for witness in witnesses if isinstance(witness, Products)]
    thin = [witness for witness in witnesses if isinstance(witness, LowRankProducts)]
    numbers: dict[object, int] = {each: number for number, each in enumerate([*tangents, *products, *thin])}
    return {
        "directions": proof.directions,
        "penalties": proof.penalties,
        "split_direction": np.array([branch.direction for branch in order], dtype=np.int64),
        "split_at": np.array([branch.at for branch in order], dtype=float),
        "leaf_witness": np.array([numbers.get(branch.witness, -1) for branch in order], dtype=np.int64),
        "tangent_weight": np.array([witness.weight for witness in tangents]),
        "tangent_point": np.array([witness.point for witness in tangents]),
        "tangent_multipliers": np.array([witness.multipliers for witness in tangents]),
        "tangent_slopes": np.array([witness.slopes for witness in tangents]),
        "product_count": np.array([len(witness.rows) for witness in products], dtype=np.int64),
        "product_rows": np.concatenate(
            [np.zeros(0, dtype=np.int64), *(witness.rows for witness in products)]
        ),
        "product_weights": np.concatenate([np.zeros(0), *(witness.weights.ravel() for witness in products)]),
        "thin_counts": np.array([(len(w.rows), len(w.left)) for w in thin], dtype=np.int64).reshape(-1, 2),
        "thin_diagonal": np.array([witness.diagonal for witness in thin]),
        "thin_corner": np.array([witness.corner for witness in thin]),
        "thin_rows": np.concatenate([np.zeros(0, dtype=np.int64), *(witness.rows for witness in thin)]),
        "thin_weights": np.concatenate([np.zeros(0), *(np.ravel([w.left, w.right]) for w in thin)]),
    }


def _boxes(arrays: Mapping[str, Array]) -> Proof:
    directions = arrays["directions"].astype(float)
    expect(
        directions.ndim == 2 and arrays["penalties"].ndim == 1 and (arrays["penalties"] >= 0).all(),
        "penalties",
    )
    expect(np.isin(arrays["tangent_weight"], (0, 1)).all(), "tangent_weight")
    columns = (
        arrays[f"tangent_{name}"].astype(float) for name in ("weight", "point", "multipliers", "slopes")
    )
    witnesses: list[Tangent | Products | LowRankProducts] = [
        Tangent(*values) for values in zip(*columns, strict=True)
    ]
    counts = arrays["product_count"]
    rows = np.split(arrays["product_rows"].astype(np.int64), np.cumsum(counts))[:-1]
    weights = np.split(arrays["product_weights"].astype(float), np.cumsum(counts**2))[:-1]
    witnesses += [
        Products(own, flat.reshape(len(own), len(own))) for own, flat in zip(rows, weights, strict=True)
    ]
    witnesses += _low_rank_witnesses(arrays) if "thin_counts" in arrays else []
    root = Branch()
    stack = [root]
    for direction, at, number in zip(
        arrays["split_direction"], arrays["split_at"], arrays["leaf_witness"], strict=True
    ):
        expect(bool(stack) and direction < len(directions) and max(direction, number) >= 0, "tree")
        if direction < 0:
            stack.pop().witness = witnesses[number]
        else:
            stack += reversed(stack.pop().split(int(direction), float(at)))
    expect(not stack, "tree: some of its leaves are missing")
    return Proof(root, directions, arrays["penalties"].astype(float))


def _low_rank_witnesses(arrays: Mapping[str, Array]) -> Iterator[LowRankProducts]:
    diagonals, (counts, pairs) = arrays["thin_diagonal"].astype(float), arrays["thin_counts"].T
    widths = 2 * diagonals.shape[-1] + counts
    rows = np.split(arrays["thin_rows"].astype(np.int64), np.cumsum(counts))[:-1]
    weights = np.split(arrays["thin_weights"].astype(float), np.cumsum(2 * pairs * widths))[:-1]
    for diagonal, corner, own, flat, width in zip(
        diagonals, arrays["thin_corner"], rows, weights, widths, strict=True
    ):
        left, right = flat.reshape(2, -1, width)
        yield LowRankProducts(diagonal, float(corner), own, left, right)


def expect(condition: object, name: str) -> None:
    if not condition:
        raise ValueError(f"bad {name}")
