cc = meson.get_compiler('c')
openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
dependencies = [openmp, cc.find_library('m', required: false)]

# Code that every module needs, such as memoryviews, is compiled once, in `_shared`.
cython = find_program('cython')
shared_source = custom_target(
  output: '_shared.c',
  command: [cython, '--generate-shared=@OUTPUT@'],
)
cython_args = [
  '--shared=gdcore._shared',
  '-I', meson.project_source_root() / 'src',
  '-X', 'boundscheck=False,wraparound=False,initializedcheck=False,cdivision=True',
  '-X', 'binding=False,auto_pickle=False',
]

# Vector structs must stay in registers, so the inline maths has to be inlined whole.
common_args = cc.get_supported_arguments(
  '-fno-math-errno',
  '-ffp-contract=fast',
  '-finline-limit=4000',
  # Clearing or copying a few vectors must not become a call to the C library.
  '-fno-tree-loop-distribute-patterns',
)
instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  avx2 = ['-mavx2', '-mfma', '-mpopcnt']
  avx512 = avx2 + ['-mavx512f', '-mavx512dq']
  if cc.has_multi_arguments(avx2)
    instruction_sets += {'avx2': avx2 + ['-DGD_AVX2']}
  endif
  if cc.has_multi_arguments(avx512)
    instruction_sets += {'avx512': avx512 + ['-DGD_AVX512']}
  endif
endif

# module name -> [source, C flags]
modules = {
  '_shared': [shared_source, []],
  'chart': ['chart.pyx', []],
  'concordance': ['concordance.pyx', []],
  'frailty': ['frailty.pyx', []],
  'runtime': ['runtime.pyx', []],
}
stubs = ['chart.pyi', 'concordance.pyi', 'frailty.pyi', 'runtime.pyi']
foreach kernel : [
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
  stubs += kernel + '.pyi'
  foreach name, flags : instruction_sets
    modules += {f'_@kernel@_@name@': [kernel + '.pyx', flags]}
  endforeach
endforeach

foreach name, module : modules
  py.extension_module(
    name,
    module[0],
    c_args: common_args + module[1],
    cython_args: cython_args + ['--module-name', 'gdcore.' + name],
    dependencies: dependencies,
    limited_api: '3.11',
    install: true,
    subdir: 'gdcore',
  )
endforeach

py.install_sources('__init__.py', 'layout.py', 'py.typed', stubs, subdir: 'gdcore')
