scdoc = find_program('scdoc', required: false)
if scdoc.found()
  foreach page : ['sdfs.1', 'sdfs-code.1', 'sdfs-scrub.1']
    custom_target(page, input: page + '.scd', output: page,
      command: scdoc, feed: true, capture: true,
      install: true, install_dir: get_option('mandir') / 'man1')
  endforeach
endif
