subdir('codec')
subdir('support')
subdir('bench')
