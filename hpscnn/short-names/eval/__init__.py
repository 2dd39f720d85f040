"""In an installed wheel, `import eval` gives `hpscnn.eval`."""

from hpscnn.short_names import answer_to

answer_to(__name__)
