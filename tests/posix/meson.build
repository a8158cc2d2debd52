# These run inside a mount, which the bats files here provide.
foreach topic : ['attributes', 'contents', 'limits', 'names', 'permissions']
  executable('posix_' + topic, topic + '.c', 'cases.c', 'driver.c',
    include_directories: top, dependencies: cmocka)
endforeach
executable('mapped_seeks', 'mapped_seeks.c', include_directories: top, dependencies: threads)
executable('differential', 'differential.c', 'operations.c', 'describe.c', 'driver.c',
  include_directories: top, dependencies: xxhash)
