"""The usual starts, in the order in which they take turns."""

from hpscnn.models.inversion.starts.discs import Absorber, Background, Discs
from hpscnn.models.inversion.starts.earlier import Blurred, Pruned
from hpscnn.models.inversion.starts.outline import Outline
from hpscnn.models.inversion.starts.phase import Phase

STARTS = Phase(), Background(), Discs(), Absorber(), Blurred(), Outline(), Pruned()
