from blochscope.models._twin import Twin
