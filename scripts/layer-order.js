// An ESLint rule: the folders of a package form a stack, and a file imports only from its own folder
// and from folders below it. The files that lie directly in the package's folder are on top.
import { dirname, relative, resolve, sep } from 'node:path';

export default {
  meta: { schema: [{ type: 'object' }] },
  create({ filename, cwd, options: [{ root, layers }], report }) {
    /** The folder of `root` that holds a file: `''` for the top, and `'..'` for a file outside `root`. */
    function layerOf(file) {
      const [first, ...rest] = relative(resolve(cwd, root), file).split(sep);
      return rest.length === 0 ? '' : first;
    }
    const heightOf = (layer) => (layer === '' ? layers.length : layers.indexOf(layer));
    const ownLayer = layerOf(filename);

    function checkImport({ source }) {
      if (!source?.value.startsWith('.')) return;
      const imported = layerOf(resolve(dirname(filename), source.value));
      if (imported === '..' || heightOf(imported) <= heightOf(ownLayer)) return;
      const message = `${root}/${ownLayer} is below ${root}/${imported}, and may not import from it. Move what both need into a lower layer.`;
      report({ node: source, message });
    }

    return {
      Program(node) {
        if (heightOf(ownLayer) >= 0) return;
        report({
          node,
          message: `Add the folder "${ownLayer}" to the layers of ${root} in eslint.config.js.`,
        });
      },
      ImportDeclaration: checkImport,
      ExportNamedDeclaration: checkImport,
      ExportAllDeclaration: checkImport,
    };
  },
};
