// Compiles the type tests against the built declarations, in one process that parses each file once.
import assert from 'node:assert/strict';
import ts from 'typescript';

const PROJECTS = [
  'test/types/tsconfig.json',
  'test/types/tsconfig.node-latest.json',
  'test/types/merged/tsconfig.json',
  'test/types/merged/tsconfig.loose.json',
  'test/types/merged/tsconfig.looser.json',
  'test/types/tsconfig.loose.json',
  'sample/tsconfig.json',
];

const parsed = new Map();
for (const project of PROJECTS) {
  const { fileNames, options, errors } = ts.getParsedCommandLineOfConfigFile(project, {}, ts.sys);
  assert.ok(fileNames.length > 0, `${project} has no file.`);
  const host = ts.createCompilerHost(options);
  const { getSourceFile } = host;
  host.jsDocParsingMode = ts.JSDocParsingMode.ParseForTypeErrors;
  host.getSourceFile = (path, ...rest) => {
    if (!parsed.has(path)) parsed.set(path, getSourceFile(path, ...rest));
    return parsed.get(path);
  };
  const diagnostics = [
    ...errors,
    ...ts.getPreEmitDiagnostics(ts.createProgram(fileNames, options, host)),
  ];
  console.log(`${diagnostics.length > 0 ? 'FAILED' : 'ok'}: ${project}`);
  process.stdout.write(ts.formatDiagnostics(diagnostics, host));
  if (diagnostics.length > 0) process.exitCode = 1;
}
