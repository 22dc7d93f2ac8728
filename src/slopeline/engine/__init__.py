"""Everything that a sample passes through, written once in typed Python.

An install with a compiler builds these modules into one extension, as `setup.py` describes. So
import from this package, never from a module of it, and build again after a change.
"""

from typing import TYPE_CHECKING

from slopeline import core

if TYPE_CHECKING or core.NAME != "c":
    from slopeline.engine.adaptive_fir import AdaptiveFir, Limits, Taps
    from slopeline.engine.array_filter import ArrayFilter
    from slopeline.engine.bypass import Bypass
    from slopeline.engine.channel_monitor import LONG_RUN, ChannelMonitor, Motion
    from slopeline.engine.clock import GAP_STEPS, SHORT_JUMP, Clock, longest_silence
    from slopeline.engine.despike import Despike
    from slopeline.engine.fir import Fir
    from slopeline.engine.fir_by_rate import FirByRate
    from slopeline.engine.fused_sums import FixedSums, FloatSums, Sums
    from slopeline.engine.fuser import Fuser
    from slopeline.engine.fusion import Fusion
    from slopeline.engine.graph import Inlet, Outlet, Stopwatch, Vertex, later
    from slopeline.engine.held_command import commands_at
    from slopeline.engine.hold import held_at
    from slopeline.engine.input_stage import Adapter, InputStage
    from slopeline.engine.join import NEVER, Input, Joiner, JoinInlet, Labeller, marks_of
    from slopeline.engine.messages import (
        ReadCallback,
        Receiver,
        Sender,
        TemplateReader,
        run_callbacks,
    )
    from slopeline.engine.named import Newest, newest_values, rises_within, row_of
    from slopeline.engine.operation import Operation, Series, cut_before
    from slopeline.engine.parity import ParityMonitor
    from slopeline.engine.per_channel import AtOneRate, PerChannel, check_rate
    from slopeline.engine.pose_filter import PoseFilter
    from slopeline.engine.pose_fusion import PoseFusion
    from slopeline.engine.pose_queue import MOST_WAITING, PoseQueue
    from slopeline.engine.quantiser import Quantiser, nearest_floats
    from slopeline.engine.recent_rows import RecentRows
    from slopeline.engine.row_encoder import RowEncoder
    from slopeline.engine.row_sample import RowSample
    from slopeline.engine.rows import Relabel, Scale, Select
    from slopeline.engine.spacing import Spacing
    from slopeline.engine.stamped_clock import StampedClock
    from slopeline.engine.stream_monitors import (
        Derivatives,
        JitterMonitor,
        ResolutionMonitor,
        StreamMonitor,
    )
    from slopeline.engine.tachometer import Tachometer
    from slopeline.engine.tracker import Tracker
    from slopeline.engine.uncertainty import Uncertainty
    from slopeline.engine.uniform_clock import UniformClock
    from slopeline.engine.unwrap import Unwrap
else:
    from slopeline.core._engine import *  # noqa: F403

__all__ = [
    "GAP_STEPS",
    "LONG_RUN",
    "MOST_WAITING",
    "NEVER",
    "SHORT_JUMP",
    "Adapter",
    "AdaptiveFir",
    "ArrayFilter",
    "AtOneRate",
    "Bypass",
    "ChannelMonitor",
    "Clock",
    "Derivatives",
    "Despike",
    "Fir",
    "FirByRate",
    "FixedSums",
    "FloatSums",
    "Fuser",
    "Fusion",
    "Inlet",
    "Input",
    "InputStage",
    "JitterMonitor",
    "JoinInlet",
    "Joiner",
    "Labeller",
    "Limits",
    "Motion",
    "Newest",
    "Operation",
    "Outlet",
    "ParityMonitor",
    "PerChannel",
    "PoseFilter",
    "PoseFusion",
    "PoseQueue",
    "Quantiser",
    "ReadCallback",
    "Receiver",
    "RecentRows",
    "Relabel",
    "ResolutionMonitor",
    "RowEncoder",
    "RowSample",
    "Scale",
    "Select",
    "Sender",
    "Series",
    "Spacing",
    "StampedClock",
    "Stopwatch",
    "StreamMonitor",
    "Sums",
    "Tachometer",
    "Taps",
    "TemplateReader",
    "Tracker",
    "Uncertainty",
    "UniformClock",
    "Unwrap",
    "Vertex",
    "check_rate",
    "commands_at",
    "cut_before",
    "held_at",
    "later",
    "longest_silence",
    "marks_of",
    "nearest_floats",
    "newest_values",
    "rises_within",
    "row_of",
    "run_callbacks",
]
