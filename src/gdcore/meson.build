cc = meson.get_compiler('c')
openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
dependencies = [openmp, cc.find_library('m', required: false)]

checked = get_option('bounds_checks') ? 'True' : 'False'
cython = find_program('cython')
cythonize = [
  cython, '-3', '--fast-fail', '--depfile',
  '--shared=gdcore._shared',
  '-I', meson.project_source_root() / 'src',
  '-X', f'boundscheck=@checked@,initializedcheck=@checked@,wraparound=False,cdivision=True',
  '-X', 'binding=False,auto_pickle=False',
  '@INPUT@', '-o', '@OUTPUT@',
]

# Vector structs must stay in registers, so the inline maths has to be inlined whole.
common_args = cc.get_supported_arguments(
  '-fno-math-errno',
  '-ffp-contract=fast',
  '-finline-limit=4000',
  # Clearing or copying a few vectors must not become a call to the C library.
  '-fno-tree-loop-distribute-patterns',
)
supported = {'baseline': []}
# GCC on Windows does not align the stack for vectors wider than 16 bytes.
aligns_stack = cc.get_id() != 'gcc' or host_machine.system() not in ['windows', 'cygwin']
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc' and aligns_stack
  avx2 = ['-mavx2', '-mfma', '-mpopcnt']
  avx512 = avx2 + ['-mavx512f', '-mavx512dq']
  if cc.has_multi_arguments(avx2)
    supported += {'avx2': avx2 + ['-DGD_AVX2']}
  endif
  if cc.has_multi_arguments(avx512)
    supported += {'avx512': avx512 + ['-DGD_AVX512']}
  endif
endif
instruction_sets = {}
foreach name, flags : supported
  if name in get_option('instruction_sets')
    instruction_sets += {name: flags}
  endif
endforeach
if instruction_sets.keys().length() == 0
  error('This compiler can build none of the instruction_sets asked for; add baseline.')
endif

plain_kernels = ['arrange', 'chart', 'concordance', 'frailty', 'runtime']
vector_kernels = [
  'density_paths',
  'density_steps',
  'elementary',
  'euler_paths',
  'exact_paths',
  'exit_density',
  'exit_paths',
  'exit_rows',
  'filtering',
  'laws',
  'likelihood',
  'moments',
  'monitored_filter',
  'monitored_paths',
  'system_likelihood',
  'system_moments',
  'system_paths',
  'visits',
]

# Code that every module needs, such as memoryviews, is compiled once, in `_shared`.
shared_source = custom_target(
  output: '_shared.c',
  command: [cython, '--generate-shared=@OUTPUT@'],
)

# module name -> [source, C flags]
modules = {'_shared': [shared_source, []]}
stubs = []
foreach kernel : plain_kernels + vector_kernels
  stubs += kernel + '.pyi'
  stem = kernel in plain_kernels ? kernel : '_' + kernel
  source = custom_target(
    input: kernel + '.pyx',
    output: kernel + '.c',
    depfile: kernel + '.c.dep',
    command: cythonize + ['--module-name', 'gdcore.' + stem],
  )
  if kernel in plain_kernels
    modules += {kernel: [source, []]}
    continue
  endif
  # One C file serves every instruction set. Python finds a module by its init function's name.
  foreach name, flags : instruction_sets
    modules += {f'@stem@_@name@': [source, flags + [f'-DPyInit_@stem@=PyInit_@stem@_@name@']]}
  endforeach
endforeach

foreach name, module : modules
  py.extension_module(
    name,
    module[0],
    c_args: common_args + module[1],
    dependencies: dependencies,
    limited_api: '3.11',
    install: true,
    subdir: 'gdcore',
  )
endforeach

py.install_sources('__init__.py', 'layout.py', 'py.typed', stubs, subdir: 'gdcore')
