"""In an installed wheel, `import models` gives `hpscnn.models`."""

from hpscnn.short_names import answer_to

answer_to(__name__)
