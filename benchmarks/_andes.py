"""One run of ANDES, in a process of its own: `python _andes.py job.json`.

ANDES is under the GPL. It is only a peer, and may live in another environment than this project.
"""

import json
import sys
import time
from pathlib import Path

import andes
import numpy as np

job = json.loads(Path(sys.argv[1]).read_text())
andes.config_logger(stream_level=50)
start = time.process_time()
system = andes.load(job["raw"], addfile=job["dyr"], setup=False, no_output=True, default_config=True)
if "fault" in job:
    system.add("Fault", job["fault"])
else:
    ends = zip(system.Line.idx.v, system.Line.bus1.v, system.Line.bus2.v, strict=True)
    line = next(name for name, *buses in ends if sorted(buses) == sorted(job["trip"]))
    system.add("Toggle", {"model": "Line", "dev": line, "t": 1.0})
system.setup()
system.PQ.config.pq2z = 0
system.PFlow.run()
system.TDS.config.tf, system.TDS.config.no_tqdm, system.TDS.config.criteria = job["end_s"], 1, 0
if "step_s" in job:
    system.TDS.config.tstep = job["step_s"]
system.TDS.init()
ready = time.process_time()
system.TDS.run()
seconds = [ready - start, time.process_time() - ready]
curves = system.dae.ts
speeds = {"speed": curves.x[:, system.GENROU.omega.a], "speed_bus": system.GENROU.bus.v}
np.savez(job["out"], t=curves.t, vm=curves.y[:, system.Bus.v.a], bus=system.Bus.idx.v, cpu=seconds, **speeds)
