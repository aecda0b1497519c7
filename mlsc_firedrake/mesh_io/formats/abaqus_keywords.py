"""What the keywords and the element types of Abaqus and CalculiX mean for a mesh. Keywords have no blanks here."""

from __future__ import annotations

import re
from typing import NamedTuple

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.shapes import SIDES, unknown_elements

OPTIONS = {  # of the keywords that are read
    "INCLUDE": "INPUT",
    "PART": "NAME",
    "ENDPART": "",
    "INSTANCE": "NAME PART",
    "ENDINSTANCE": "",
    "NODE": "NSET INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET INSTANCE GENERATE INTERNAL UNSORTED",
    "ELSET": "ELSET INSTANCE GENERATE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL TRIM PROPERTY",
}
GENERATING = "NGEN NFILL NCOPY NMAP ELGEN ELCOPY SYSTEM IMPORT IMPERFECTION SYMMETRICMODELGENERATION"
JOINING = """
    TIE MPC EQUATION EQUATIONF CONTACT CONTACTPAIR EMBEDDEDELEMENT RIGIDBODY COUPLING KINEMATICCOUPLING
    DISTRIBUTINGCOUPLING SHELLTOSOLIDCOUPLING FASTENER CONNECTORSECTION CYCLICSYMMETRYMODEL PRE-TENSIONSECTION GAP
"""
HARMLESS = {
    "the job": """
        HEADING PREPRINT ASSEMBLY ENDASSEMBLY RESTART PHYSICALCONSTANTS UNITSYSTEM AMPLITUDE TIMEPOINTS TRANSFORM
        TRANSFORMF NORMAL ORIENTATION DISTRIBUTION DISTRIBUTIONTABLE CONSTRAINTCONTROLS FILTER
    """,
    "sections": """
        SOLIDSECTION SHELLSECTION SHELLGENERALSECTION MEMBRANESECTION SURFACESECTION BEAMSECTION BEAMGENERALSECTION
        FLUIDSECTION SECTIONCONTROLS SECTIONPOINTS NODALTHICKNESS TRANSVERSESHEARSTIFFNESS HOURGLASSSTIFFNESS
        REBARLAYER NONSTRUCTURALMASS CENTROID SHEARCENTER CHANGESOLIDSECTION COHESIVESECTION
    """,
    "materials": """
        MATERIAL DENSITY ELASTIC PLASTIC EXPANSION CONDUCTIVITY SPECIFICHEAT LATENTHEAT INELASTICHEATFRACTION
        JOULEHEATFRACTION HEATGENERATION DAMPING CREEP SWELLING VISCOELASTIC VISCOUS VISCOSITY TRS HYPERELASTIC
        HYPERFOAM HYPOELASTIC ANISOTROPICHYPERELASTIC LOWDENSITYFOAM MULLINSEFFECT HYSTERESIS POROUSELASTIC
        UNIAXIALTESTDATA BIAXIALTESTDATA PLANARTESTDATA VOLUMETRICTESTDATA SHEARTESTDATA COMBINEDTESTDATA
        CYCLICHARDENING DEFORMATIONPLASTICITY RATEDEPENDENT POTENTIAL ANNEALTEMPERATURE DRUCKERPRAGER
        DRUCKERPRAGERHARDENING MOHRCOULOMB MOHRCOULOMBHARDENING TENSIONCUTOFF CAPPLASTICITY CAPHARDENING CLAYPLASTICITY
        CLAYHARDENING CRUSHABLEFOAM CRUSHABLEFOAMHARDENING POROUSMETALPLASTICITY CASTIRONPLASTICITY CONCRETE
        CONCRETEDAMAGEDPLASTICITY CONCRETECOMPRESSIONHARDENING CONCRETETENSIONSTIFFENING CONCRETECOMPRESSIONDAMAGE
        CONCRETETENSIONDAMAGE TENSIONSTIFFENING FAILURERATIOS BRITTLECRACKING BRITTLESHEAR BRITTLEFAILURE
        DAMAGEINITIATION DAMAGEEVOLUTION DAMAGESTABILIZATION FAILSTRESS FAILSTRAIN SHEARFAILURE TENSILEFAILURE
        NOCOMPRESSION NOTENSION EOS PERMEABILITY POROUSBULKMODULI SORPTION DIFFUSIVITY SOLUBILITY ACOUSTICMEDIUM
        DIELECTRIC PIEZOELECTRIC ELECTRICALCONDUCTIVITY MAGNETICPERMEABILITY FLUIDCONSTANTS SPECIFICGASCONSTANT
        USERMATERIAL USERDEFINEDFIELD USEROUTPUTVARIABLES DEPVAR CHANGEMATERIAL CHANGEPLASTIC
    """,
    "laws of contact, which join nothing by themselves": """
        SURFACEINTERACTION SURFACEBEHAVIOR FRICTION GAPCONDUCTANCE GAPRADIATION GAPHEATGENERATION CONTACTDAMPING
        CONTACTCONTROLS CHANGEFRICTION CHANGESURFACEBEHAVIOR
    """,
    "steps": """
        STEP ENDSTEP STATIC DYNAMIC FREQUENCY COMPLEXFREQUENCY BUCKLE VISCO HEATTRANSFER MASSDIFFUSION GEOSTATIC SOILS
        COUPLEDTEMPERATURE-DISPLACEMENT UNCOUPLEDTEMPERATURE-DISPLACEMENT DYNAMICTEMPERATURE-DISPLACEMENT
        COUPLEDTHERMAL-ELECTRICAL MODALDYNAMIC STEADYSTATEDYNAMICS RANDOMRESPONSE RESPONSESPECTRUM SPECTRUM DIRECTCYCLIC
        ELECTROMAGNETICS ELECTROMAGNETIC MAGNETOSTATIC CFD GREEN NOANALYSIS SENSITIVITY DESIGNVARIABLES DESIGNRESPONSE
        OBJECTIVE CONSTRAINT GEOMETRICCONSTRAINT FEASIBLEDIRECTION ROBUSTDESIGN CONTROLS SOLVERCONTROLS
        SOLUTIONTECHNIQUE MODALDAMPING GLOBALDAMPING SELECTEIGENMODES BULKVISCOSITY FIXEDMASSSCALING VARIABLEMASSSCALING
        LOADCASE ENDLOADCASE SUBSTRUCTUREGENERATE RETAINEDNODALDOFS MATRIXGENERATE
    """,
    "loads and conditions": """
        BOUNDARY BOUNDARYF INITIALCONDITIONS CLOAD DLOAD DSLOAD CFLUX DFLUX DSFLUX FILM SFILM CFILM FILMPROPERTY RADIATE
        SRADIATE CRADIATE VIEWFACTOR TEMPERATURE FIELD MASSFLOW MASSFLOWRATE FLOW SFLOW CFLOW DFLOW DSFLOW CECHARGE
        DECHARGE DSECHARGE CECURRENT DECURRENT DSECURRENT IMPEDANCE SIMPEDANCE IMPEDANCEPROPERTY FOUNDATION BASEMOTION
        INERTIARELIEF PSD-DEFINITION CORRELATION SUBMODEL VALUESATINFINITY
    """,
    "output": """
        OUTPUT NODEOUTPUT ELEMENTOUTPUT CONTACTOUTPUT ENERGYOUTPUT MODALOUTPUT INTEGRATEDOUTPUT INTEGRATEDOUTPUTSECTION
        INCREMENTATIONOUTPUT RADIATIONOUTPUT MATRIXOUTPUT ELEMENTMATRIXOUTPUT SUBSTRUCTUREMATRIXOUTPUT NODEFILE ELFILE
        CONTACTFILE ENERGYFILE MODALFILE SECTIONFILE FILEFORMAT FILEOUTPUT PRINT NODEPRINT ELPRINT CONTACTPRINT
        ENERGYPRINT MODALPRINT SECTIONPRINT FACEPRINT MONITOR DIAGNOSTICS CONTOURINTEGRAL
    """,
}
HARMLESS_KEYWORDS = set(" ".join(HARMLESS.values()).split())

# The start of a type's name, its kind, and its shapes by the number that follows. Letters for variants come last.
SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
PLANES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
LINES = {2: "line", 3: "line"}
FAMILIES = [
    ("C3D|DC3D|DCC3D|AC3D|EC3D|EMC3D|F3D|Q3D|SC|CSS", "continuum", SOLIDS),
    ("CPS|CPE|CPEG|CAX|CGAX|DCAX|DCCAX|ACAX|DC2D|DCC2D|AC2D|EMC2D", "continuum", PLANES),
    ("DC1D|DCC1D|AC1D", "continuum", LINES),
    ("S|STRI|DS|M3D|SFM3D|R3D", "shell", PLANES),
    ("T2D|T3D|R2D", "beam", LINES),
]
VARIANTS = r"(?:R5|5|RSW|RS|HS|[RIM]?P?H?T?|R?E|[DS])"
BEAM = re.compile(r"(?:B|PIPE)[23]([123])(?:OS)?[HR]?")  # by its order of interpolation
FACES = {  # S1, S2, ... among the sides
    "tetra": [3, 0, 1, 2],
    "pyramid": [4, 0, 1, 2, 3],
    "wedge": [3, 4, 0, 1, 2],
    "hexahedron": [4, 5, 0, 1, 2, 3],
}


class ElementType(NamedTuple):
    """Holds what the name of a type, such as C3D20R, says of its elements."""

    shape: str
    node_count: int
    kind: str  # "continuum", "shell" or "beam"

    @property
    def sides(self) -> list[int]:
        """List the sides in the order of Abaqus."""
        _, sides = SIDES[self.shape]
        return FACES.get(self.shape, list(range(len(sides))))

    def side(self, label: str) -> int | None:
        """Return the side that a surface means by this label, or None for the element itself."""
        labels: dict[str, int | None] = {}
        if self.shape not in FACES:
            labels = dict.fromkeys(["SPOS", "SNEG", "SP", "SN"])
        prefix = "END" if self.shape == "line" else "E"
        for number, side in enumerate(self.sides, 1):
            labels[f"{prefix}{number}"] = side
            if self.kind == "continuum":
                labels[f"S{number}"] = side
            elif self.kind == "shell":  # CalculiX counts the two faces first
                labels[f"S{number + 2}"] = side
        if self.kind == "shell":
            labels |= dict.fromkeys(["S1", "S2"])
        if self.kind == "beam":
            labels |= dict.fromkeys(["S1", "S2", "S3", "S5"])
        if label not in labels:
            raise InputError(f"a surface has the face {label} of a {self.shape}; use one of {', '.join(labels)}")
        return labels[label]


def element_type(name: str) -> ElementType:
    """Look up a type by its name, such as C3D20R."""
    if name.startswith("COH"):
        raise InputError(
            f"it has cohesive elements ({name}), which glue two faces together and may have no thickness; delete them "
            "and merge the nodes of the two faces, or give a layer with a thickness a solid type, as C3D8 for COH3D8"
        )
    beam = BEAM.fullmatch(name)
    if beam:
        return ElementType("line", 3 if beam[1] == "2" else 2, "beam")
    for starts, kind, shapes in FAMILIES:
        for count, shape in shapes.items():
            if re.fullmatch(f"(?:{starts}){count}{VARIANTS}", name):
                return ElementType(shape, count, kind)
    raise unknown_elements(f"type {name}")


def check_keyword(spelling: str, options: dict[str, str]) -> None:
    """Refuse a keyword or an option that is neither read nor harmless."""
    keyword = spelling.replace(" ", "")
    if keyword == "PARAMETER":
        raise InputError(
            "*PARAMETER defines variables, which are not evaluated; write each value in place of its <name>, "
            "and delete the keyword with its lines"
        )
    if keyword in GENERATING.split():
        raise InputError(f"*{spelling} makes or moves the mesh; write it out with plain nodes and elements")
    if keyword in JOINING.split():
        raise InputError(
            f"*{spelling} joins or constrains nodes, which a mesh cannot hold; merge the nodes of parts that touch, "
            "or state the constraint in the problem, and delete the keyword"
        )
    if keyword in HARMLESS_KEYWORDS:
        return
    if keyword not in OPTIONS:
        raise InputError(f"the keyword *{spelling} is not read; delete it if the mesh is whole without it")
    for option in options:
        if option not in OPTIONS[keyword].split():
            raise InputError(f"the option {option} of *{spelling} is not read; write the mesh out without it")
