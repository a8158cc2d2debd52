subdir('codec')
subdir('support')
