fs_sources = files(
)

fs_dep = declare_dependency()
