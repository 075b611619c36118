"""R's binary serialisation, written from its description, to make files that R would have saved."""

import gzip
import struct

import numpy as np

from torchstock.data.r.objects import RObject, named_list

_NULL = struct.pack(">i", 254)
_TYPES = {"numbers": 14, "text": 16, "list": 19, "null": 25}


def numbers(values, **attributes):
    array = np.asarray(values, dtype=float)
    if array.ndim > 1:
        attributes["dim"] = numbers(array.shape)
    return RObject("numbers", array.ravel(order="F"), attributes)


def texts(*values):
    return RObject("text", list(values))


def r_list(r_class=None, **items):
    found = named_list(list(items.items()))
    if r_class:
        found.attributes["class"] = texts(r_class)
    return found


def put(container, name, item):
    """Set or add an item of a named list."""
    if name in container.names:
        container.value[container.names.index(name)] = item
    else:
        container.attributes["names"] = texts(*container.names, name)
        container.value.append(item)


def _string(text):
    if text is None:
        return struct.pack(">ii", 9, -1)
    return struct.pack(">ii", 9 | 1 << 15, len(text.encode())) + text.encode()


def _pairlist(pairs, open_items):
    cells = (struct.pack(">ii", 2 | 1 << 10, 1) + _string(name) + _item(item, open_items) for name, item in pairs)
    return b"".join(cells) + _NULL


def _item(item, open_items=()):
    is_cycle = any(item is each for each in open_items)
    if item.kind not in _TYPES or is_cycle or (item.kind == "null" and not item.attributes):
        return _NULL
    inside = (*open_items, item)
    body = b""
    if item.kind == "numbers":
        body = struct.pack(">i", len(item.value)) + np.asarray(item.value, ">f8").tobytes()
    elif item.kind == "text":
        body = struct.pack(">i", len(item.value)) + b"".join(map(_string, item.value))
    elif item.kind == "list":
        body = struct.pack(">i", len(item.value)) + b"".join(_item(each, inside) for each in item.value)
    if not item.attributes:
        return struct.pack(">i", _TYPES[item.kind]) + body
    return struct.pack(">i", _TYPES[item.kind] | 1 << 9) + body + _pairlist(item.attributes.items(), inside)


_HEADER = b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300)


def save(path, compress=gzip.compress, **objects):
    """As R's save()."""
    path.write_bytes(compress(b"RDX2\n" + _HEADER + _pairlist(objects.items(), ())))
    return path


def save_rds(path, item, compress=gzip.compress):
    path.write_bytes(compress(_HEADER + _item(item)))
    return path


def quant(table):
    """An FLQuant from a table of year by age."""
    ages = ["all" if age == -1 else str(age) for age in table.columns]
    labels = [texts(*ages), texts(*map(str, table.index)), *(texts("1") for _ in range(4))]
    return numbers(table.to_numpy().T[:, :, None, None, None, None], dimnames=RObject("list", labels))


def _s4(r_class, slots, limits):
    limits = numbers(list(limits.values()), names=texts(*limits))
    return RObject("null", None, {**slots, "range": limits, "class": texts(r_class)})


def fl_stock(stock, fbar, plus_group=True):
    catch = stock.catches[0]
    tables = {
        "catch.n": catch.values,
        "catch.wt": catch.catch_weight,
        **dict.fromkeys(("landings.n", "landings.wt", "discards.n", "discards.wt"), catch.values * np.nan),
        "stock.wt": stock.stock_weight,
        "mat": stock.maturity,
        "m": stock.natural_mortality,
        "harvest.spwn": stock.f_before_spawning,
        "m.spwn": stock.m_before_spawning,
    }
    limits = {"plusgroup": stock.ages[-1] if plus_group else np.nan, "minfbar": fbar[0], "maxfbar": fbar[1]}
    return _s4("FLStock", {slot: quant(table.reindex(stock.years)) for slot, table in tables.items()}, limits)


def fl_indices(stock):
    indices = {
        x.name: _s4("FLIndex", {"index": quant(x.values)}, {"startf": x.time, "endf": x.time}) for x in stock.surveys
    }
    return r_list("FLIndices", **indices)
