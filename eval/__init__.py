"""eval."""

from runtime.packages import check_shapes

check_shapes(__name__)
