"""A page for people who write no code: a view of a problem file and of its designs.

`draft` and `rewriting` edit the file, and `form` shows it. `jobs` calls the library, `worker` does
so in another process, and `views` shows the answers. `study` holds the state, `page` is the layout,
`wiring` joins the two, and `serving` keeps the page to this computer.
"""
