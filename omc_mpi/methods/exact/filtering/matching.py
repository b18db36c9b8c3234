"""Finding by experiment which draw of a step makes each entry of its reading."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.methods.exact.filtering.scouts import Scout, Scouted
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.simulation.stepping.copies import Copies
from omc_mpi.simulation.stepping.steering import Draws, Steer, Steering
from omc_mpi.simulation.stepping.tapes import Call

PUSH = 4.0  # In scores, to either side.
SPARE_CANDIDATES = 48  # Beyond two for each entry.
SPARE_ELEMENTS = 8  # Likewise, at one site. Larger arrays are of hidden individuals.
UNSTEADY = -1

Address = tuple[int, int, int, int, int]  # The first five columns of `Draws`.


@dataclass
class Matches(Scouted):
    """A scout's candidates, in the order that it met them. Unused slots have a `site_size` of 0."""

    address: Array = ABSENT  # (n, K, 5)
    site_size: Array = ABSENT  # (n, K): the draws that its site makes in a step, or `UNSTEADY`.
    moves: Array = ABSENT  # (n, K, entries)
    equals: Array = ABSENT  # (n, K, entries): whether it was ever the reading itself.
    adds: Array = ABSENT  # (n, K, entries): its pushes in all, if it is a mere term of the reading. Otherwise NaN.
    moves_state: Array = ABSENT  # (n, K)
    meets: Array = ABSENT  # (n, K, K): whether one copy made both draws.
    shares: Array = ABSENT  # (n, K, K): whether both moved the same entry of one copy.
    positions: Array = ABSENT  # (n, times, entries), as in `ReadingForm`; or zeros, if no step worked.


@dataclass(frozen=True, eq=False)
class Matcher(Scout):
    def steered(self) -> None:
        return None

    def fields(self, model: Model) -> list[Any]:
        times, entries = self.pins.kind.shape
        slots = SPARE_CANDIDATES + 2 * entries
        return [
            ("address", np.int64, (slots, 5)),
            ("site_size", np.int64, (slots,)),
            ("moves", bool, (slots, entries)),
            ("equals", bool, (slots, entries)),
            ("adds", float, (slots, entries)),
            ("moves_state", bool, (slots,)),
            ("meets", bool, (slots, slots)),
            ("shares", bool, (slots, slots)),
            ("positions", np.int64, (times, entries)),
        ]

    def probe(self, copies: Copies, record: Array) -> None:
        entries = len(self.pins.wave)
        calls: list[Call] = []
        copies.step(Steering.free(Draws.none(), copies=copies.count, entries=entries), noted=calls)
        if copies.stepper.form and copies.rows.shape[1]:
            record["positions"] = copies.stepper.form.positions
        slots = _enter_candidates(calls, record, largest=SPARE_ELEMENTS + 2 * entries)
        if not slots:
            return
        made, moved = map(np.array, zip(*(_push(copies, record, slot) for slot in slots), strict=True))
        pairs = np.ix_(slots, slots)
        record["meets"][pairs] |= made @ made.T
        flat = moved.reshape(len(slots), -1)
        record["shares"][pairs] |= flat @ flat.T


def _enter_candidates(calls: list[Call], record: Array, *, largest: int) -> list[int]:
    """The slots of this step's draws, but for those of loops of varying length."""
    by_site: defaultdict[int, defaultdict[int, list[Call]]] = defaultdict(lambda: defaultdict(list))
    for call in calls:
        by_site[call.site.number][call.copy].append(call)
    slots = []
    for site, by_copy in by_site.items():
        sizes = {sum(call.size for call in own) for own in by_copy.values()}
        own_slots = (record["address"][:, 0] == site) & (record["site_size"] != 0)
        sizes.update(record["site_size"][own_slots].tolist())
        size = sizes.pop()
        first = next(iter(by_copy.values()))
        if sizes or not 0 < size <= largest:
            record["site_size"][own_slots] = UNSTEADY
            _slot_of(_address(first[0], turn=0, element=0), record, UNSTEADY)
            continue
        for turn, call in enumerate(first):
            slots += [_slot_of(_address(call, turn, element), record, size) for element in range(call.size)]
    return [slot for slot in slots if slot is not None]


def _address(call: Call, turn: int, element: int) -> Address:
    return call.site.number, turn, element, int(call.last_axis), call.site.methods


def _slot_of(address: Address, record: Array, site_size: int) -> int | None:
    """`None` if there is no room."""
    own = (record["address"] == address).all(axis=1) | (record["site_size"] == 0)
    if not own.any():
        return None
    slot = int(own.argmax())
    record["address"][slot] = address
    record["site_size"][slot] = site_size
    return slot


def _push(copies: Copies, record: Array, slot: int) -> tuple[Array, Array]:
    """Move one draw both ways. Returns which copies make it, and which of their entries follow it."""
    draws = Draws.at(record["address"][[slot]], entry=np.zeros(1, int))
    tries = []
    states = []
    for score in (-PUSH, PUSH):
        steering = Steering.free(draws, copies=copies.count, entries=1).with_entries(draws.entry, Steer.SCORE, score)
        tries.append(copies.step(steering))
        states.append(copies.state_fingerprint())
    low, high = tries
    moved = np.abs(high.reading - low.reading) > 0
    record["moves"][slot] |= moved.any(axis=0)
    record["equals"][slot] |= (moved & ((low.reading == low.value) | (high.reading == high.value))).any(axis=0)
    push = high.value - low.value
    is_a_term = np.isclose(high.reading - low.reading, push) | np.isnan(high.reading - low.reading)
    record["adds"][slot] += np.where(is_a_term, push, np.nan).sum(axis=0)
    record["moves_state"][slot] |= states[0] != states[1]
    return low.hits[:, 0] > 0, moved


class Candidates:
    """The steady draws of all the scouts, with their evidence pooled."""

    def __init__(self, matches: Matches) -> None:
        self._addresses = _steady_addresses(matches)
        number = {address: at for at, address in enumerate(self._addresses)}
        count = len(number)
        self._moves, self._equals = np.zeros((2, count, matches.moves.shape[2]), bool)
        self._meets, self._shares = np.zeros((2, count, count), bool)
        self._adds = np.zeros(self._moves.shape)
        self._moves_state = np.zeros(count, bool)
        for scout, addresses in enumerate(matches.address.tolist()):
            slots = [slot for slot, address in enumerate(addresses) if tuple(address) in number]
            own = [number[tuple(addresses[slot])] for slot in slots]
            self._moves[own] |= matches.moves[scout, slots]
            self._equals[own] |= matches.equals[scout, slots]
            self._adds[own] += matches.adds[scout, slots]
            self._moves_state[own] |= matches.moves_state[scout, slots]
            self._meets[np.ix_(own, own)] |= matches.meets[scout][np.ix_(slots, slots)]
            self._shares[np.ix_(own, own)] |= matches.shares[scout][np.ix_(slots, slots)]

    def choose(self, *, observed: Array) -> tuple[Draws, Array]:
        """The draws of each entry that is `observed`, and the entries' waves."""
        moves = self._moves & observed
        entry_of = np.full(len(moves), -1)
        for entry in sorted(np.flatnonzero(observed).tolist(), key=lambda entry: not self._equals[:, entry].any()):
            for draw in self._best_first(entry, moves):
                if entry_of[draw] < 0 and self._is_alternative(draw, np.flatnonzero(entry_of == entry)):
                    entry_of[draw] = entry
        wave = _waves(np.array([moves[entry_of == entry].any(axis=0) for entry in range(len(observed))]))
        chosen = np.flatnonzero((entry_of >= 0) & (wave[entry_of] >= 0))
        addresses = np.array(self._addresses, np.int64).reshape(-1, 5)[chosen]
        return Draws.at(addresses, entry=entry_of[chosen]), wave

    def overlapping(self, draws: Draws, *, entries: int) -> Array:
        """The entries of which one copy makes several draws. Only a search can tell which of them counts."""
        own = [self._addresses.index(tuple(address)) for address in draws.addresses.tolist()]
        rivals = self._meets[np.ix_(own, own)] & (draws.entry[:, None] == draws.entry)
        return np.isin(np.arange(entries), draws.entry[rivals.sum(axis=1) > 1])

    def _best_first(self, entry: int, moves: Array) -> list[int]:
        """A draw that the reading alone depends on leaves the least variance. So does the widest term of a sum."""

        def rank(draw: int) -> tuple:
            width = np.nan_to_num(self._adds[draw, entry])
            return self._moves_state[draw], not self._equals[draw, entry], moves[draw].sum(), -width, -draw

        return sorted(np.flatnonzero(moves[:, entry]).tolist(), key=rank)

    def _is_alternative(self, draw: int, chosen: Array) -> bool:
        """Whether it makes the reading only where the others do not, and steering it does nothing where they do."""
        side_effects = self._meets[draw, chosen] & (self._moves_state[draw] | self._moves_state[chosen])
        return not (self._shares[draw, chosen] | side_effects).any()


def _steady_addresses(matches: Matches) -> list[Address]:
    used = matches.site_size != 0
    addresses = list(map(tuple, matches.address[used].tolist()))
    sizes = set(zip(matches.address[used][:, 0].tolist(), matches.site_size[used].tolist(), strict=True))
    kinds = Counter(site for site, _ in sizes)
    steady = {site for site, size in sizes if size != UNSTEADY and kinds[site] == 1}
    return [address for address in dict.fromkeys(addresses) if address[0] in steady]


def _waves(moves: Array) -> Array:
    """From whose draws move which entries. Entries that move each other have no order, and get -1."""
    depends = moves & ~np.eye(len(moves), dtype=bool)
    wave = np.full(len(moves), -1)
    for number in range(len(moves)):
        wave[(wave < 0) & ~depends[wave < 0].any(axis=0)] = number
    return wave
