"""The store: a zarr folder of results, which is sound at every moment. See docs/store.md.

`target` decides whether a path may be created, resumed or replaced, by the attributes in
`identity`. `layout` creates the folder, and `writer` fills it. `inventory` says what it holds and
lacks, and `reader` opens it so that damage is an error.
"""
