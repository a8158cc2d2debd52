# What ties sdfs into a machine: units, completion, the mail example and the pages of docs/.
unit_dir = 'lib' / 'systemd' / 'system'
configure_file(input: 'sdfs-scrub@.service.in', output: 'sdfs-scrub@.service',
  configuration: {'bindir': get_option('prefix') / get_option('bindir')},
  install_dir: unit_dir)
install_data('sdfs-scrub@.timer', install_dir: unit_dir)

completion_dir = get_option('datadir') / 'bash-completion' / 'completions'
install_data('completion.bash', rename: 'sdfs', install_dir: completion_dir)
foreach program : ['sdfs-code', 'sdfs-scrub']
  install_symlink(program, pointing_to: 'sdfs', install_dir: completion_dir)
endforeach

doc_dir = get_option('datadir') / 'doc' / 'sdfs'
install_data('mail-event.sh', install_dir: doc_dir / 'examples')
install_subdir(meson.project_source_root() / 'docs', strip_directory: true, install_dir: doc_dir)
