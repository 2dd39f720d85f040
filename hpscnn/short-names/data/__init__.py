"""In an installed wheel, `import data` gives `hpscnn.data`."""

from hpscnn.short_names import answer_to

answer_to(__name__)
