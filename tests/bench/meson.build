isal = dependency('libisal', required: false)
if isal.found()
  benchmark('codec', executable('bench-codec', 'codec.c', dependencies: [sdcode_dep, isal]),
    timeout: 300)
endif
