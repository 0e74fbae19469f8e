"""Everything that knows how earlier releases stored things. The rest knows only the present form.

Each file here serves one part of the library. Its ``PATHS`` maps the class paths that old pickles
hold to what they mean today, and its ``@upgrades`` functions rewrite old states as they are
loaded. Unpickling imports ``torchsal`` before it looks for a class, so both are in place by then.
"""

from torchsal.migrations import hardware, layers, rules, sal, spiking
from torchsal.migrations.upgrading import provide

for _part in hardware, layers, rules, sal, spiking:
    provide(_part.PATHS)
