"""In an installed wheel, `import train` gives `hpscnn.train`."""

from hpscnn.short_names import answer_to

answer_to(__name__)
