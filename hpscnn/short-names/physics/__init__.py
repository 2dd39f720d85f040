"""In an installed wheel, `import physics` gives `hpscnn.physics`."""

from hpscnn.short_names import answer_to

answer_to(__name__)
