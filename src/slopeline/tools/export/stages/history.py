"""The ring buffer that all the filters of one signal share, and dot products with it."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from slopeline.tools.export.code import Code, Member, bits_of, c_type, cast
from slopeline.tools.export.stages.stage import Signal, Stage

_UNROLLED, _GROUP = range(16, 65), 8  # taps of a kernel that trades flash for speed, and of a pass

_REMEMBER = """
    static inline void @($state *h, $type x)
    {
        h->newest = (uint16_t)((h->newest > 0 ? h->newest : ${size}u) - 1u);
        if (x == $missing) {
            h->unbroken = 0;
            return;
        }
        $store
        if (h->unbroken < ${size}u) {
            h->unbroken++;
        }
    }
"""
_DOT = """
    /* $comment */
    static $result @(${parameter}const $state *h, const $tap *tap, unsigned length)
    {
        const unsigned run = ${size}u - h->newest; /* the samples before the ring's end */
        const $tap *const turn = tap + (run < length ? run : length), *const end = tap + length;
        const $sample *x = &h->samples[h->newest];
        $begin

        for (; tap != turn; tap++, x++) {
            $add
        }
        for (x = h->samples; tap != end; tap++, x++) {
            $add
        }
        $finish
    }
"""
_UNROLLED_DOT = """
    /* $comment
     * The table holds the taps twice over, so that they can turn with the ring. */
    static $result @(${parameter}const $state *h, const $tap *tap)
    {
        const $sample *x = h->samples;
        $begin

        for (tap += ${size}u - h->newest; x != &h->samples[$whole]; tap += $group, x += $group) {
            $unrolled
        }
        $rest
        $finish
    }
"""


class History(Stage):
    """Keeps a signal's latest samples, or if it travels, their far smaller changes."""

    state: str

    def __init__(self, signal: Signal) -> None:
        self.word, self.inputs, self.outputs, self.signal = "history", [signal], [], signal
        self.size = 1
        self.limit = signal.span if signal.travels else signal.limit
        self.type = c_type(self.limit, 8)

    def taps_for(self, taps: Sequence[int]) -> tuple[int, list[int]]:
        """Convert taps on the signal to one on its newest sample, and taps on what is kept."""
        self.size = max(self.size, len(taps))
        if not self.signal.travels:
            return 0, list(taps)
        total = sum(taps)
        return total, [newer - total for newer in accumulate(taps)][:-1]

    @property
    def member(self) -> str:
        return f"{self.signal.variable}_history"

    def members(self) -> list[Member]:
        kept = "changes" if self.signal.travels else "samples"
        return [
            *[Member(self.signal.type, "last")] * self.signal.travels,
            Member(self.type, "samples", f"a ring of {kept}, newest first", self.size),
            Member("uint16_t", "newest", is_reset=True),
            Member("uint16_t", "unbroken", "samples since a missing one", is_reset=True),
        ]

    def write(self, code: Code, state: str, operations: Counter[str]) -> list[str]:
        x, self.state = self.signal, state
        kept = "h->unbroken ? x - h->last : 0" if x.travels else "x"
        store = [f"h->samples[h->newest] = {cast(kept, x.type, self.type)};"]
        store += ["h->last = x;"] * x.travels
        fields = {"state": state, "type": x.type, "missing": x.missing, "size": self.size}
        function = code.function("remember", _REMEMBER, store=store, **fields)
        return [f"{function}(&s->{self.member}, {x.variable});"]

    def dot(
        self, code: Code, stem: str, pointer: str, taps: list[int], operations: Counter[str]
    ) -> tuple[str, str | None]:
        """Return a call for a dot product, and its type. With no type, it adds to a wide `sum`."""
        largest, tap_type = self.limit * sum(map(abs, taps)), c_type(max(map(abs, taps)), 8)
        highs = [(tap + 2**31) >> 32 for tap in taps]
        lows = [tap - (high << 32) for tap, high in zip(taps, highs, strict=True)]
        low, high = (self.limit * sum(map(abs, half)) for half in (lows, highs))
        comment, table = "Returns the sum of taps times samples.", taps
        products = {0: 1, 1: 2, 2: 3}[(tap_type, self.type).count("int64_t")]
        result: str | None = None
        begin, finish = [], []
        if tap_type == "int64_t" != self.type and max(low, high) < 2**63:
            # Two products of 32 bits are much quicker than one of 64.
            comment = "Sums taps times samples. A tap is two words: low + high * 2^32."
            products, upper = 2, "(int32_t)(tap[#] >> 32)"
            table = [a % 2**32 + (b << 32) for a, b in zip(lows, highs, strict=True)]
            begin = ["int64_t low = 0;", f"{c_type(high)} high = 0;"]
            add = [
                "low += (int64_t)(int32_t)tap[#] * x[#];",
                f"high += {cast(upper, 'int32_t', c_type(high))} * x[#];",
            ]
            if low + (high << 32) < 2**63:
                result, finish = "int64_t", [f"return low + high * INT64_C({2**32});"]
            else:
                shift = code.helper("add_shifted")
                finish = [f"{shift}(sum, low, 0);", f"{shift}(sum, high, 32);"]
        elif largest < 2**63:
            result = c_type(max(largest, self.limit))
            begin, finish = [f"{result} sum = 0;"], ["return sum;"]
            add = [f"sum += {cast('tap[#]', tap_type, result)} * x[#];"]
        else:
            comment, products = "Adds taps times samples to the sum.", 4
            add = [f"{code.helper('add_product')}(sum, tap[#], x[#]);"]
        operations["multiplications"] += products * len(taps)
        operations["additions"] += products * len(taps)
        is_unrolled = products == 2 and self.size in _UNROLLED and len(taps) >= self.size - 1
        if is_unrolled:
            table = 2 * [*table, 0][: self.size]
        lines = [[line.replace("#", str(n)) for line in add] for n in range(_GROUP)]
        function = code.function(
            f"dot{bits_of(result) if result else 128}",
            _UNROLLED_DOT if is_unrolled else _DOT,
            comment=comment,
            result=result or "void",
            parameter="" if result else "two_words *sum, ",
            state=self.state,
            size=self.size,
            sample=self.type,
            tap=tap_type,
            begin=begin,
            add=lines[0],
            group=_GROUP,
            whole=self.size - self.size % _GROUP,
            unrolled=[line for own in lines for line in own],
            rest=[line for own in lines[: self.size % _GROUP] for line in own],
            finish=finish,
        )
        name = code.table(f"taps_{stem}", tap_type, table)
        arguments = ["&sum"] * (not result) + [pointer, name] + [str(len(taps))] * (not is_unrolled)
        return f"{function}({', '.join(arguments)})", result
