import struct

from support import ROOT

DBC = ROOT / "examples/odrive/odrive.dbc"
EPOCH = 1_750_000_000


def encoder(node, position, t=0.0, **more):
    """An ODrive's frame, packed as its manual says."""
    import can

    data = struct.pack("<ff", position, 0)
    return can.Message(t, node << 5 | 0x09, is_extended_id=False, data=data, **more)


J1939 = """BO_ 2364540158 EEC1: 8 X
 SG_ Speed : 24|16@1+ (0.125,0) [0|0] "rpm" X
BO_ 2566844672 CCVS: 8 X
 SG_ Speed : 24|16@1+ (0.125,0) [0|0] "km/h" X
BO_ 2566848768 Private: 8 X
 SG_ Speed : 24|16@1+ (0.125,0) [0|0] "" X
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";
BA_DEF_DEF_ "VFrameFormat" "J1939PG";
"""  # 0x0CF004FE from any node, and 0x18FEF100 and 0x18FF0100 from the address 0


def speed(frame_id, value, t):
    """A frame of any message in `J1939`."""
    import can

    return can.Message(t, frame_id, data=struct.pack("<3xH3x", value * 8))
