"""In an installed wheel, `import runtime` gives `hpscnn.runtime`."""

from hpscnn.short_names import answer_to

answer_to(__name__)
