subdir('codec')
subdir('support')
subdir('bench')
subdir('posix')
