"""Take a saved fit apart, change it, and put it together again."""

import copy
import io
import json
import zipfile

import numpy as np
from saved_cases import FOLDER

from spreg_tidy.storage.archive import VERSION, checksum


class Parts:
    """The JSON and the arrays of a sample file."""

    def __init__(self, case, version=VERSION):
        with zipfile.ZipFile(FOLDER / f"v{version}-{case}.spreg") as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.header = json.loads(self.members.pop("model.json"))

    def _slot(self, keys):
        """The list that holds a value, and its position there. A key is a dict's, a record's or a position."""
        holder, position = self.header, "content"
        for key in keys:
            ((kind, parts),) = holder[position].items()
            if isinstance(key, int):
                holder, position = parts, key
                continue
            names, values = (part["list"] for part in (parts if kind == "dict" else parts[0]["dict"]))
            if key not in names:
                names.append(key)
                values.append(None)
            holder, position = values, names.index(key)
        return holder, position

    def get(self, *keys):
        holder, position = self._slot(keys)
        return holder[position]

    def put(self, *keys, value):
        """An array replaces the one that is there, and bytes replace its file."""
        if isinstance(value, np.ndarray | bytes):
            self.members[f"{self.get(*keys)['array']}.npy"] = value if isinstance(value, bytes) else npy(value)
        else:
            holder, position = self._slot(keys)
            holder[position] = value
        return self

    def array(self, *keys):
        return np.load(io.BytesIO(self.members[f"{self.get(*keys)['array']}.npy"]))

    def write(self, path, compression=zipfile.ZIP_DEFLATED, sealed=True):
        """A `sealed` file has a new checksum, so that the other checks must find the damage."""
        with zipfile.ZipFile(path, "w", compression) as archive:
            for name, data in self.members.items():
                archive.writestr(name, data)
            if sealed:
                self.header["checksum"] = checksum(json.dumps(self.header["content"]), archive, self.header["arrays"])
            archive.writestr("model.json", json.dumps(self.header))
        return path


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def claiming(shape, dtype="<f8"):
    """An array's header, with nothing after it."""
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": dtype, "fortran_order": False, "shape": shape})
    return stream.getvalue()


ODD_VALUES = [None, True, 0, -1, 7, 10**11, 0.5, -1e300, "", "x", "bayes", [], {}, {"float": "nan"}, {"list": []}]


def _slots(holder, position):
    """Every place in the JSON, except the many cells of a long column."""
    yield holder, position
    value = holder[position]
    if isinstance(value, dict | list):
        for inner in value if isinstance(value, dict) else range(len(value) if len(value) < 30 else 2):
            yield from _slots(value, inner)


def damage_json(parts, rng):
    slots = list(_slots(parts.header, "content"))
    holder, position = slots[rng.integers(len(slots))]
    way = rng.integers(4)
    if way == 0 and isinstance(holder, list):
        del holder[position]
    elif way == 1:
        other, where = slots[rng.integers(len(slots))]
        holder[position] = copy.deepcopy(other[where])
    else:
        holder[position] = ODD_VALUES[rng.integers(len(ODD_VALUES))]


def damage_array(parts, rng):
    name = rng.choice(sorted(parts.members))
    array = np.load(io.BytesIO(parts.members[name]))
    flat = array.flatten()
    way = rng.integers(6)
    if way < 3 and flat.size and flat.dtype.kind in "iuf":
        odd = rng.choice([0, -1, 255, 10**7, np.nan, np.inf])
        with np.errstate(invalid="ignore"):
            flat[rng.integers(flat.size)] = np.array(odd).astype(flat.dtype)
        array = flat.reshape(array.shape)
    else:
        array = [flat[:-1], np.r_[flat, flat], array[..., None], array.astype(str), array.astype(bool)][rng.integers(5)]
    parts.members[name] = npy(array)


def damaged_bytes(data, rng):
    """The same bytes cut short, or with a few changed, dropped or repeated."""
    start = rng.integers(len(data))
    stop = start + rng.integers(1, 9)
    middles = [b"", data[start:stop] * 3, rng.bytes(stop - start), b"9" * rng.choice([1, 11, 5000]), b"\n", b" "]
    way = rng.integers(len(middles) + 1)
    return data[:start] if way == len(middles) else data[:start] + middles[way] + data[stop:]
