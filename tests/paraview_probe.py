"""Run by pvpython: print the times of a file, and its field at some points at the last of them."""

import json
import sys

from paraview import servermanager, simple

reader = simple.OpenDataFile(sys.argv[1])
times = list(reader.TimestepValues or [0.0])
values = []
for point in json.loads(sys.argv[2]):
    probe = simple.ProbeLocation(Input=reader)
    probe.ProbeType.Center = point
    probe.UpdatePipeline(times[-1])
    arrays = servermanager.Fetch(probe).GetPointData()
    values.append([arrays.GetArray(name).GetValue(0) for name in ("real", "imag")])
print(json.dumps({"times": times, "values": values}))
